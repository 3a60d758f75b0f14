description: The far tail of a service's latency, when the work of a request is lognormal
model: queue
parameters:
  arrivals: {rate: 60/s}
  service: {distribution: lognormal, mean: 10 ms, cv: 1.5}
measures: sojourn_time
levels: [100 ms, 500 ms, 2 s, 10 s]
seed: 1
