# A frozen mBERT. Each sentence is encoded once, so this trains in a minute or so on a CPU.
seed_everything: 0
model:
  init: default
  encoder: mbert
  loss: likelihood
  learning_rate: 0.003
trainer:
  max_epochs: 10
