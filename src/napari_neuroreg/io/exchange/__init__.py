"""Files that are exchanged with other tools: tracings, landmarks, fields and meshes."""
