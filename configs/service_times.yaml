description: How the spread of service times changes the risk of overflow
model: mmpp
parameters:
  sources:
    - {count: 4, off_to_on: 1, on_to_off: 2, rate: 3}
  server: {rate: 10, failure_rate: 0.1, repair_rate: 2}
  start: {server: up}
levels: [20, 100]
methods: [is, exact]
relative_error: 0.01
seed: 1
cases:  # the mean service time is 1/10 in each
  deterministic: {parameters.server.service: deterministic, methods: is}
  erlang: {parameters.server.service: {distribution: erlang, phases: 4}}
  exponential: {}
  hyperexponential:
    parameters.server.service:
      {distribution: hyperexponential, probabilities: [0.9, 0.1], rates: [10, 1]}
