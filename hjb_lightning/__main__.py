import sys

from hjb_lightning.cli import main

sys.exit(main())
