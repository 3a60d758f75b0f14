# Section 4.4 of Kroese and Nicola, "Efficient simulation of overflow probabilities in queues
# with breakdowns". Its α is off_to_on and its β is on_to_off.
name: mmpp_breakdown
description: Ten on-off Poisson sources and a server that breaks down
model: mmpp
parameters:
  sources:
    - {count: 5, off_to_on: 3, on_to_off: 2, rate: 3}
    - {count: 5, off_to_on: 1, on_to_off: 4, rate: 6}
  server: {rate: 100, failure_rate: 3, repair_rate: 4}
  start: {sources: [0, 1], server: down}  # and one customer
measures: overflow
levels: {from: 5, to: 640, factor: 2}
methods: [is, standard, exact]
replications: 10000
seed: 1
published:
  source: Kroese and Nicola, Table 2
  values:
    - {method: is, level: 5, estimate: 2.979e-01, relative_error: 5.9e-03}
    - {method: is, level: 10, estimate: 1.052e-01, relative_error: 7.3e-03}
    - {method: is, level: 20, estimate: 1.626e-02, relative_error: 7.2e-03}
    - {method: is, level: 40, estimate: 4.599e-04, relative_error: 7.5e-03}
    - {method: is, level: 80, estimate: 3.675e-07, relative_error: 7.5e-03}
    - {method: is, level: 160, estimate: 2.453e-13, relative_error: 7.3e-03}
    - {method: is, level: 320, estimate: 1.056e-25, relative_error: 7.4e-03}
    - {method: is, level: 640, estimate: 1.975e-50, relative_error: 7.2e-03}
    - {method: standard, level: 5, estimate: 2.97e-01, relative_error: 1.5e-02}
    - {method: standard, level: 10, estimate: 1.10e-01, relative_error: 2.9e-02}
    - {method: standard, level: 20, estimate: 1.63e-02, relative_error: 7.8e-02}
    - {method: standard, level: 40, estimate: 9.00e-04, relative_error: 3.3e-01}
