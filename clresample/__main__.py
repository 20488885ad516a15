"""`python -m clresample`."""

from ._cli import main

raise SystemExit(main())
