# Weaken friendships in Zachary's karate club until its two leaders cause no tension
name: karate-club
network:
  base: {generator: karate_club_graph}
  candidates: base
  changes: decrease
objective:
  name: social_tension
  fixed: {"0": 1, "33": -1}
