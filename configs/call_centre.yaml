description: An M/M/c/K queue, in which callers find every line busy
model: markov
parameters:
  constants: {calls: 7, pace: 1, agents: 10}
  variables: {callers: 0}
  transitions:
    - {when: callers < level, rate: calls, update: {callers: callers + 1}}
    - {rate: "pace * min(callers, agents)", update: {callers: callers - 1}}
  target: callers == level   # the level is the number of lines
measures: [stationary, mean_time]
levels: [20, 40, 60]
methods: [splitting, exact]
seed: 1
