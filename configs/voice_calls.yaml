description: Hundreds of voice calls and some video streams on one link, which is rarely down
model: fluid
parameters:
  sources:
    - {count: 400, off_to_on: 1.5, on_to_off: 2.8, rate: 0.064}
    - {count: 30, off_to_on: 0.2, on_to_off: 1, rate: 1}
  server: {rate: 27, failure_rate: 1e-7, repair_rate: 2}
measures: loss
levels: [0.1, 1, 10, 100]
seed: 1
