description: An emergency ward in which five doctors see the most urgent patient first
model: queue
parameters:
  classes:
    critical:
      arrivals: {rate: 0.5/h}
      service: {distribution: lognormal, mean: 60 min, cv: 0.6}
    urgent:
      arrivals: {rate: 3/h}
      service: {distribution: lognormal, mean: 35 min, cv: 0.6}
    minor:
      arrivals: {rate: 5/h}
      service: {distribution: lognormal, mean: 20 min, cv: 0.6}
      patience: {distribution: exponential, mean: 5 h}
  servers: 5
  discipline: priority
measures: unanswered
levels: [15 min, 1 h]
relative_error: 0.03
