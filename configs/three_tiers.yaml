description: A web request through app servers, a cache and a fan-out to shards
model: stations
parameters:
  stations:
    app: {servers: 4, copies: 3, balance: least_busy}
    cache: {}
    shards: {servers: 2, copies: 4, balance: round_robin}
  classes:
    web:
      arrivals: {rate: 150/s}
      route:
        - {station: app, service: {distribution: lognormal, mean: 50 ms, cv: 0.5}}
        - {station: cache, service: {distribution: exponential, mean: 2 ms}}
        - probability: 0.2   # a miss of the cache asks every shard
          parallel: {count: 4, station: shards, service: {distribution: exponential, mean: 45 ms}}
levels: [500 ms, 1 s]
relative_error: 0.03
