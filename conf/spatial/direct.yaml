# No filter: the network's own complex estimates, or a Wiener mask if it has none
name: direct
