# Recover the contacts among 12 places, with error bars, from noisy records of five outbreaks
name: reconstruction-sis
network: {candidates: complete}
objective:
  name: reconstruction
  model: "model.py:sis"
  series: [outbreak-1.csv, outbreak-2.csv, outbreak-3.csv, outbreak-4.csv, outbreak-5.csv]
output:
  reference: truth.csv     # for the picture only
