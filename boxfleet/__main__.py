from boxfleet.cli import main

main()
