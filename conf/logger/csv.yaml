# metrics.csv in the run directory, which every logger keeps
name: csv
