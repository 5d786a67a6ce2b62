from coinslot.cli import main

main()
