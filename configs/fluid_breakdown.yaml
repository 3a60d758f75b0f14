# Section 3.4 of Kroese and Nicola, "Efficient simulation of overflow probabilities in queues
# with breakdowns". Its α is off_to_on and its β is on_to_off.
name: fluid_breakdown
description: Ten on-off fluid sources and a server that breaks down
model: fluid
parameters:
  sources:
    - {count: 5, off_to_on: 3, on_to_off: 2, rate: 3}
    - {count: 5, off_to_on: 1, on_to_off: 4, rate: 6}
  server: {rate: 100, failure_rate: 3, repair_rate: 4}
  start: {sources: [0, 1], server: down}  # and an empty buffer
measures: overflow
levels: {from: 5, to: 640, factor: 2}
methods: [is, standard, exact]
replications: 10000
seed: 1
published:
  source: Kroese and Nicola, Table 1
  values:
    - {method: is, level: 5, estimate: 1.888e-01, relative_error: 5.0e-03}
    - {method: is, level: 10, estimate: 6.220e-02, relative_error: 5.5e-03}
    - {method: is, level: 20, estimate: 7.853e-03, relative_error: 5.7e-03}
    - {method: is, level: 40, estimate: 1.368e-04, relative_error: 5.7e-03}
    - {method: is, level: 80, estimate: 4.143e-08, relative_error: 5.9e-03}
    - {method: is, level: 160, estimate: 3.815e-15, relative_error: 5.8e-03}
    - {method: is, level: 320, estimate: 3.279e-29, relative_error: 5.9e-03}
    - {method: is, level: 640, estimate: 2.397e-57, relative_error: 5.9e-03}
    - {method: standard, level: 5, estimate: 1.87e-01, relative_error: 2.1e-02}
    - {method: standard, level: 10, estimate: 6.25e-02, relative_error: 3.9e-02}
    - {method: standard, level: 20, estimate: 8.60e-03, relative_error: 1.1e-01}
    - {method: standard, level: 40, estimate: 2.00e-04, relative_error: 7.1e-01}
