from lpytorch.cli.main import main

raise SystemExit(main())
