"""`python -m napari_neuroreg` is the `neuroreg` command."""

from .cli import main

if __name__ == "__main__":
    main()
