import sys

from qtmjax.cli.main import main

sys.exit(main())
