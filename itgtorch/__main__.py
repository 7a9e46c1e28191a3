from itgtorch.cli.main import main

raise SystemExit(main())
