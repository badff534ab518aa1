# Joint sparse coding.
model:
  class_path: torchrestore.train.CoupledDictionaries
  init_args:
    network:
      class_path: torchrestore.learned.JointSparseCoding
data:
  class_path: torchrestore.train.CleanImages
  init_args:
    folders: [data/train_gb82, data/train_clic]
    corruption:
      class_path: torchrestore.train.corruptions.Snow
      init_args: {density: [0.7, 2.5]}
    crop: 48
    batch_size: 12
    scales: [0.7, 0.5, 0.35]
    validation: 0.05
trainer:
  max_epochs: 5
  limit_train_batches: 200
