description: A JANI model of three queues behind a router, with arrays and an input-enabled action
model: jani
parameters:
  file: routed_queues.jani
  constants: {room: 8, T: 1000}
seed: 1
