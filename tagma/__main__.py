from tagma.cli import main

main()
