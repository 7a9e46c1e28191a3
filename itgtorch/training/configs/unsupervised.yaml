# No gold: give only --data.text. The shipped weights with LaBSE label some of it, and a model with no encoder learns
# from those links. It aligns at the default's speed. With `--model.teacher null` nothing is downloaded.
seed_everything: 0
model:
  init: default
  teacher: labse
  loss: likelihood
  learning_rate: 0.01
  frequent_words: 300
  beam: 8
  threshold: 0.6
data:
  self_labelled: 12000
  batch_size: 8
trainer:
  max_epochs: 3
