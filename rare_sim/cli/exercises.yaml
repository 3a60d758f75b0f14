# Short runs that call every kernel, by the folder of their family: a spec, and what to set in it.
# With `vary`, its sensitivity to that path is found too.
modulated:
  - spec: fluid_breakdown
    set: &two_levels {levels: [5, 10], measures: [overflow, tail], methods: [is, standard, guided]}
  - {spec: mmpp_breakdown, set: *two_levels}
  - {spec: mmpp_breakdown, set: {levels: 5, measures: loss, methods: is, parameters.server.fails_when_idle: false}}
  - {spec: mmpp_breakdown, set: {levels: 5, methods: exact, parameters.server.rate: 1e40}}
  - spec:
      model: mmpp
      parameters: {sources: [{rate: 1}], server: {rate: 110}}
      levels: 2
      methods: standard
      cases:
        fluid: {model: fluid}
        customers: {}
        general service: {parameters.server.service: deterministic}
      sweep:
        parameters.sources:
          - [&alike {count: 16, off_to_on: 1, on_to_off: 1, rate: 3}, *alike, *alike, *alike]
          - [&unlike {count: 16, off_to_on: 1, on_to_off: 99, rate: 9}, *unlike, *unlike, *unlike]
          - [*alike, *alike, *unlike, *unlike]
    set: {}
  - {spec: fluid_breakdown, set: {levels: 5, methods: is, sweep: {parameters.sources.1.count: [30, 330]}, parameters.sources.1.rate: 0.01}}
  - {spec: fluid_breakdown, set: {levels: 5, methods: is, replications: 100}, vary: parameters.server.rate}
jackson:
  - {spec: service_mesh, set: {levels: 20, methods: reversal, replications: 2000}, vary: traffic}
  - {spec: slowdown_mild, set: {levels: 10}}
  - {spec: slowdown_mild, set: {levels: 5, cases: {}, methods: guided, parameters.arrival_rate: 1e-20}}
  - {spec: service_mesh, set: {levels: 100, methods: [reversal, standard]}}
  - {spec: slowdown_mild, set: {levels: 5, measures: tail, methods: [exact, guided, standard]}}
performability:
  - {spec: slow_repairs, set: {levels: 100, methods: [is, guided, exact, asymptotic]}}
gaussian:
  - {spec: brownian_loss, set: {levels: 2}}
  - {spec: fractional_tail, set: {levels: 5, measures: [loss, tail], methods: [standard, is]}}
  - {spec: brownian_tail, set: {levels: 5, parameters.horizon: 20}}
finite_source:
  - {spec: fading_channel, set: {}}
  - {spec: fast_service, set: {cases: {}, methods: is}}
  - spec:
      model: finite_source
      parameters:
        discipline: priority
        preemptive: true
        sources:
          - {count: 3, request_rate: 1000, service_rate: 1}
          - {request_rate: 1000, service_rate: 1, service_time: {rates: [1, 2]}}
    set: {measures: mean_busy_period, methods: is}
queue:
  - {spec: three_tiers, set: {levels: 200 ms, methods: [standard, splitting], replications: 8}}
  - {spec: request_log, set: {levels: 1 s, methods: [replay, standard]}}
  - {spec: ruin, set: {levels: 20, cases: {}, methods: [is, exact, standard]}}
  - spec:
      model: queue
      parameters:
        arrivals: {rate: 1}
        service: {distribution: phase_type, probabilities: [0.5, 0.5], generator: [[-2, 1], [1, -3]]}
        servers: 2
    set: {levels: 5, measures: [waiting_time, tail], methods: [is, guided, splitting, standard, exact]}
  - {spec: call_day, set: {parameters.arrivals.counts: [9], parameters.servers: 5, methods: [exact, standard, is]}}
markov:
  - spec: storage_cluster
    set: {levels: 2, methods: [exact, standard, guided, splitting]}
  - {spec: lossy_tandem, set: {levels: 250, methods: exact}}
  - spec:
      model: markov
      parameters:
        variables: {"q[1..3]": 0}
        transitions:
          - {for: i in 1..3, when: "q[i] < level", rate: 1, update: {"q[i]": "q[i] + 1"}}
          - {for: i in 1..3, when: "q[i] > 0", rate: 1, update: {"q[i]": "q[i] - 1"}}
        target: q[1] == level
    set: {levels: 31, measures: stationary, methods: exact}
  - spec:
      model: markov
      parameters:
        variables: {q: 0}
        transitions:
          - {when: q < level, rate: 1e-3, update: {q: q + 1}}
          - {when: q > 0, rate: 1, update: {q: q - 1}}
        target: q == level
        horizon: 10
    set: {levels: [200, 4000], measures: [within, stationary], methods: exact}
  - spec:
      model: markov
      parameters:
        variables: {"down[1..12]": 0, fast: 0}
        transitions:
          - {rate: 1e4, update: {fast: 1 - fast}}
          - {for: i in 1..12, rate: "1 if down[i] else 0.3", update: {"down[i]": "1 - down[i]"}}
        target: sum(down) >= 12
        horizon: 1e4
    set: {measures: within, methods: exact}
  - spec:
      model: markov
      parameters:
        variables: {q: 0}
        transitions: [{rate: 1, update: {q: q + 1}}, {when: q > 0, rate: 9, update: {q: q - 1}}]
        reward: q
        horizon: 1000
    set: {measures: reward_within, methods: exact}
  - spec:
      model: markov
      parameters:
        variables: {a: 0, b: 0}
        transitions:
          - {rate: 1, update: {a: a + 1}}
          - {when: a > 0, rate: 1.3, update: {a: a - 1, b: b + 1}}
          - {when: b > 0, rate: 1.3, update: {b: b - 1}}
        target: a + b >= level
        stop: a + b == 0
    set: {levels: 20, measures: overflow, methods: guided}
  - {spec: erasure_code, set: {levels: 2, cases: {}, methods: [standard, guided, splitting]}}
  - spec:
      model: markov
      parameters:
        variables: {q: 0}
        transitions: [{rate: 1 + sin(time), update: {q: q + 1}}]
        target: q >= level
        horizon: 1
    set: {levels: 5, measures: within, methods: exact}
