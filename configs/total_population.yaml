description: The total population of a tandem, from one arrival until it is empty again
model: markov
parameters:
  constants: {lam: 0.1, mu1: 0.7, mu2: 0.2}
  variables: {q1: 1, q2: 0}
  transitions:
    - {rate: lam, update: {q1: q1 + 1}}
    - {when: q1 > 0, rate: mu1, update: {q1: q1 - 1, q2: q2 + 1}}
    - {when: q2 > 0, rate: mu2, update: {q2: q2 - 1}}
  target: q1 + q2 >= level
  stop: q1 + q2 == 0
levels: [20, 40]
methods: [splitting, cross_entropy, exact]
seed: 1
