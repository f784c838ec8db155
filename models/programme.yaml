# The effect of a training programme on the whole distribution of a test score.
format_version: 2
formula: score ~ forest(skill, age, propensity) + trained:forest(skill, age)
