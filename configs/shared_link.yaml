description: One joint chain in which a link degrades while traffic surges
model: fluid
parameters:
  environment:  # 1 is calm, 2 is busy, and 3 is busy with a degraded link
    generator:
      - {from: 1, to: 2, rate: 0.5}
      - {from: 2, to: 1, rate: 2}
      - {from: 2, to: 3, rate: 0.3}
      - {from: 3, to: 1, rate: 1.5}
    input_rates: [2, 12, 12]
    service_rates: [10, 10, 4]
  start: {state: 2}
levels: [10, 100]
sweep:
  parameters.environment.service_rates.3: {from: 2, to: 8, step: 3}
