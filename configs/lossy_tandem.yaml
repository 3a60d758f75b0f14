description: Two finite queues in series, of which the second loses what it cannot hold
model: markov
parameters:
  constants: {lam: 3, mu1: 2, mu2: 6}
  variables: {q1: 0, q2: 1}
  transitions:
    - {when: q1 < level, rate: lam, update: {q1: q1 + 1}}
    - {when: q1 > 0, rate: mu1, update: {q1: q1 - 1, q2: "min(q2 + 1, level)"}}
    - {when: q2 > 0, rate: mu2, update: {q2: q2 - 1}}
  target: q2 >= level
  stop: q2 == 0
measures: [overflow, stationary]
levels: [8, 10, 12, 14]
methods: [splitting, exact]
seed: 1
