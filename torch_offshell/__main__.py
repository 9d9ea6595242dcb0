"""`python -m torch_offshell`."""

from torch_offshell.cli.main import main

if __name__ == "__main__":
    main()
