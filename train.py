"""The `hjb-lightning` command, from a checkout: python train.py fit --config configs/lqr_5d.yaml"""

import sys

from hjb_lightning.cli import main

if __name__ == "__main__":
    sys.exit(main())
