from fe_harvest.cli.main import main

raise SystemExit(main())
