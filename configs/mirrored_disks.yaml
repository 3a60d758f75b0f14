description: A PRISM model of mirrored disks, with its file of properties
model: prism
parameters:
  file: mirrored_disks.prism
  properties: mirrored_disks.props
  constants: {pairs: 24, T: 8760}
seed: 1
