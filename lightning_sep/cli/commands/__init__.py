"""Each command's arguments and help. They import the work only when run, so that `--help` is quick."""
