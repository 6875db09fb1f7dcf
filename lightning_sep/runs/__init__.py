"""Reading run directories. Nothing here imports torch, so that `lightning-sep runs` is quick."""
