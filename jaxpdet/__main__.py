from jaxpdet.cli import main

raise SystemExit(main())
