model: markov
parameters:
  variables: {q: 1}
  transitions:
    - {rate: 1, update: {q: q + 1}}
    - {rate: q > 0 and 2, update: {q: q - 1}}
  target: q == level
  stop: q == 0
levels: 8
methods: [exact, standard]
replications: 1000000000000
seed: 7
