name: napari-neuroreg
display_name: NeuroReg
categories: ["Transformations", "Annotation", "Visualization"]
contributions:
  commands:
    - id: napari-neuroreg.dock
      title: Register two-photon to ex-vivo images
      python_name: napari_neuroreg.widgets.dock:RegistrationDock
    - id: napari-neuroreg.trace_dock
      title: Trace the arbors of cells in a volume
      python_name: napari_neuroreg.widgets.dock:TraceDock
    - id: napari-neuroreg.brain_dock
      title: Register two whole brains
      python_name: napari_neuroreg.widgets.dock:BrainDock
    - id: napari-neuroreg.read_registration
      title: Open a saved registration
      python_name: napari_neuroreg.widgets.reader:get_reader
    - id: napari-neuroreg.read_tracings
      title: Open SWC tracings
      python_name: napari_neuroreg.widgets.file_readers:get_tracing_reader
    - id: napari-neuroreg.read_brain
      title: Open a brain's volume or surface
      python_name: napari_neuroreg.widgets.file_readers:get_brain_reader
    - id: napari-neuroreg.sample_planes
      title: Simulate a two-photon image and an ex-vivo slab
      python_name: napari_neuroreg.widgets.samples:plane_and_slab
    - id: napari-neuroreg.sample_volume
      title: Simulate a two-photon movie and an ex-vivo volume
      python_name: napari_neuroreg.widgets.samples:movie_and_volume
    - id: napari-neuroreg.sample_series
      title: Simulate recorded planes and a series of sections
      python_name: napari_neuroreg.widgets.samples:planes_and_sections
    - id: napari-neuroreg.study_dock
      title: Link days, stacks and rounds, and review their neurons
      python_name: napari_neuroreg.widgets.study.study_dock:StudyDock
    - id: napari-neuroreg.read_study
      title: Open a linked study
      python_name: napari_neuroreg.widgets.study.launch:get_reader
    - id: napari-neuroreg.sample_study
      title: Simulate a study of four days, a stack and three rounds
      python_name: napari_neuroreg.widgets.study.sample:study_layers
  widgets:
    - command: napari-neuroreg.dock
      display_name: Register
    - command: napari-neuroreg.study_dock
      display_name: Study
    - command: napari-neuroreg.trace_dock
      display_name: Trace
    - command: napari-neuroreg.brain_dock
      display_name: Brain
  # None accepts directories: napari would offer it every folder, whatever that holds.
  readers:
    - command: napari-neuroreg.read_study
      filename_patterns: ["*study.json"]
    - command: napari-neuroreg.read_registration
      filename_patterns: ["*registration.json", "*batch.json"]
    - command: napari-neuroreg.read_tracings
      filename_patterns: ["*.swc", "*.eswc"]
    - command: napari-neuroreg.read_brain
      filename_patterns:
        ["*.nii", "*.nii.gz", "*.mgz", "*.mgh", "*.gii", "*.gii.gz", "*.white", "*.pial",
         "*.inflated", "*.smoothwm", "*.sphere", "*.sphere.reg"]
  sample_data:
    - command: napari-neuroreg.sample_planes
      key: planes
      display_name: Two-photon image and ex-vivo slab (simulated)
    - command: napari-neuroreg.sample_volume
      key: volume
      display_name: Two-photon movie and ex-vivo volume (simulated)
    - command: napari-neuroreg.sample_series
      key: series
      display_name: Recorded planes and a series of sections (simulated)
    - command: napari-neuroreg.sample_study
      key: study
      display_name: Four days, a stack and three rounds (simulated)
