"""``python -m torchrestore``."""

from torchrestore.cli import main

raise SystemExit(main())
