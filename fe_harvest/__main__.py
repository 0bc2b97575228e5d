from fe_harvest.cli.main import command

raise SystemExit(command())
