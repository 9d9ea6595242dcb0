"""`python -m torch_offshell`."""

from torch_offshell.cli.main import launch

if __name__ == "__main__":
    launch()
