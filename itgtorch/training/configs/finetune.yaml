# mBERT trained through the chart. The model folder then holds the encoder too.
seed_everything: 0
model:
  init: default
  encoder: mbert
  finetune: true
  loss: likelihood
  learning_rate: 0.003
  encoder_learning_rate: 0.00005
trainer:
  max_epochs: 5
