# A standing site. Copy this folder, add site.key and network.toml, and edit site.toml and the
# image below. Then, in a namespace of the site's own: kubectl apply -k FOLDER
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [site.yaml]
images:
- name: subpert-cluster
  newName: subpert-cluster
  newTag: 0.1.0
configMapGenerator:
- name: subpert-site
  files: [site.toml, network.toml]
secretGenerator:
- name: subpert-site
  files: [site.key]
