from drbart._cli import main

main()
