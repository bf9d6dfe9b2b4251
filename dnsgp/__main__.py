"""``python -m dnsgp``."""

from dnsgp.cli import main

if __name__ == "__main__":
    main(prog_name="dnsgp")
