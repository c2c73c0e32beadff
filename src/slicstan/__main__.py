from slicstan.cli.main import main

main()
