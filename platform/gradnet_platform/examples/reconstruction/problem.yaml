# Recover a 3-regular network of 50 oscillators from a record of their phases
name: reconstruction
network:
  nodes: oscillators.csv
objective: {name: kuramoto_reconstruction, phases: phases.csv, frequencies: omega}
output:
  reference: truth.csv     # for the picture only
