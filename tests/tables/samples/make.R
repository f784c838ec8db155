# Writes the files beside it, which R itself and haven must make. Run it from this folder.
library(haven)

table <- data.frame(
  wage = c(1.5, NA, 3),
  staff = c(1L, NA, 3L),
  open = c(TRUE, NA, FALSE),
  country = c("C\u00f4te d'Ivoire", NA, "NA"),
  size = factor(c("small", "large", NA), c("small", "large"), ordered = TRUE),
  day = as.Date(c("2024-01-31", NA, "1960-01-01")),
  at = as.POSIXct(c("2024-01-31 10:00", NA, "2024-06-01 00:00"), tz = "Europe/Oslo"),
  wait = as.difftime(c(1, NA, 2.5), units = "hours"),
  sorted = sort(c(3, 1, 2)),
  row.names = c("a", "b", "c")
)
table$code <- addNA(factor(c("2", NA, "1")))
table$sex <- labelled(c(1, 2, 1), c(male = 1, female = 2))
table$age <- labelled_spss(c(30, 99, -5), c(refused = 99), na_values = 99, na_range = c(-9, -1))
table$scaled <- scale(1:3)
table$pairs <- matrix(1:6, 3)
table$lists <- list(1, 2, 3:4)

saveRDS(table, "table.rds")
helper <- function(x) x
save(table, helper, file = "table.rda", compress = "xz")
other <- data.frame(x = 1)
save(table, other, file = "two.rda")
write_sas(table[c("wage", "country", "day")], "table.sas7bdat")
