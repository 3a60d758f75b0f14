description: Packets lost at a link that carries bursty flows and sometimes goes down
model: mmpp
parameters:
  sources:
    # Rates are per millisecond. A flow sends 2 packets in each, for bursts of 5 ms.
    - {count: 20, off_to_on: 0.05, on_to_off: 0.2, rate: 2}
  server: {rate: 14, failure_rate: 0.001, repair_rate: 0.5}
measures: loss
levels: [25, 50, 100, 200, 400]
methods: [is, exact]
seed: 1
