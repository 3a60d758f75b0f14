description: Waits from a log of requests (a synthetic one), replayed and then extrapolated
model: queue
parameters:
  arrivals: {file: synthetic_requests.csv, column: time}
  service: {file: synthetic_requests.csv, column: milliseconds, scale: 1 ms}
  servers: 4
measures: waiting_time
levels: [1 s, 3 s, 20 s]
methods: [replay, auto]
relative_error: 0.02
seed: 1
