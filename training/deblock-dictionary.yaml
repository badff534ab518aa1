# For another curve or quality, change the two values. `quality` also takes 8x8 tables.
model:
  class_path: torchrestore.train.DictionaryTraining
  init_args:
    network:
      class_path: torchrestore.DictionaryDeblock
      init_args:
        curve: 0.5
        quality: &quality 50
        dictionary:
          class_path: torchrestore.learned.GradientDictionary
          init_args: {size: 2048}
    learning_rate: 0.003
data:
  class_path: torchrestore.train.CleanImages
  init_args:
    folders: [data/train_gb82, data/train_clic]
    corruption:
      class_path: torchrestore.train.UnderexposedJPEG
      init_args: {quality: *quality}
    crop: 128
    batch_size: 4
    scales: [1.0, 0.6, 0.35]
    align: 16
    shuffle_colours: true
    validation: 0.07
trainer:
  max_epochs: 4
  limit_train_batches: 50
