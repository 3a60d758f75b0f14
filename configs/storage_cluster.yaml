description: Redundant disks and controllers, with one technician who mends controllers first
model: markov
parameters:
  # Rates are per hour. The level is the number of broken disks that loses data.
  constants: {disks: 12, disk_wear: 2e-4, controllers: 3, controller_wear: 1e-4, repair: 0.1}
  variables: {bad_disks: 0, bad_controllers: 0}
  transitions:
    - {rate: (disks - bad_disks) * disk_wear, update: {bad_disks: bad_disks + 1}}
    - rate: (controllers - bad_controllers) * controller_wear
      update: {bad_controllers: bad_controllers + 1}
    - {when: bad_controllers > 0, rate: repair, update: {bad_controllers: bad_controllers - 1}}
    - when: bad_disks > 0 and bad_controllers == 0
      rate: repair
      update: {bad_disks: bad_disks - 1}
  target: bad_disks >= level or bad_controllers == controllers
  horizon: 8760
measures: [within, mean_time, stationary]
levels: [3, 4, 5]
methods: [splitting, exact]
relative_error: 0.02
seed: 1
