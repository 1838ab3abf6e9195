# Written by `primex compose`. Start it with `docker compose up`, then open http://127.0.0.1:8750
name: primex-grid40

x-primex: &primex
  image: primex:local
  pull_policy: never
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes: ["keys:/keys:ro"]
  environment:
    PRIMEX_COORDINATOR: coordinator:5750
    PRIMEX_KEYS: /keys

services:
  coordinator:
    <<: *primex
    build: .
    pull_policy: build
    command: ["primex", "coordinator", "--topology=grid40", "--steps=50", "--pace=1.0", "--bind=0.0.0.0:5750", "--advertise=coordinator", "--make-keys", "--wait=300", "--out=/results/run", "--keep-previous"]
    volumes: ["keys:/keys", "results:/results"]
  monitor:
    <<: *primex
    command: ["primex", "monitor", "--web", "--web-host=0.0.0.0", "--web-port=8750", "--wait=300"]
    ports: ["127.0.0.1:8750:8750"]
  "n00":
    <<: *primex
    command: ["primex", "agent", "--name=n00", "--bind=0.0.0.0:5751", "--advertise=n00", "--wait=300"]
  "n01":
    <<: *primex
    command: ["primex", "agent", "--name=n01", "--bind=0.0.0.0:5751", "--advertise=n01", "--wait=300"]
  "n02":
    <<: *primex
    command: ["primex", "agent", "--name=n02", "--bind=0.0.0.0:5751", "--advertise=n02", "--wait=300"]
  "n03":
    <<: *primex
    command: ["primex", "agent", "--name=n03", "--bind=0.0.0.0:5751", "--advertise=n03", "--wait=300"]
  "n04":
    <<: *primex
    command: ["primex", "agent", "--name=n04", "--bind=0.0.0.0:5751", "--advertise=n04", "--wait=300"]
  "n05":
    <<: *primex
    command: ["primex", "agent", "--name=n05", "--bind=0.0.0.0:5751", "--advertise=n05", "--wait=300"]
  "n06":
    <<: *primex
    command: ["primex", "agent", "--name=n06", "--bind=0.0.0.0:5751", "--advertise=n06", "--wait=300"]
  "n07":
    <<: *primex
    command: ["primex", "agent", "--name=n07", "--bind=0.0.0.0:5751", "--advertise=n07", "--wait=300"]
  "n08":
    <<: *primex
    command: ["primex", "agent", "--name=n08", "--bind=0.0.0.0:5751", "--advertise=n08", "--wait=300"]
  "n09":
    <<: *primex
    command: ["primex", "agent", "--name=n09", "--bind=0.0.0.0:5751", "--advertise=n09", "--wait=300"]
  "n10":
    <<: *primex
    command: ["primex", "agent", "--name=n10", "--bind=0.0.0.0:5751", "--advertise=n10", "--wait=300"]
  "n11":
    <<: *primex
    command: ["primex", "agent", "--name=n11", "--bind=0.0.0.0:5751", "--advertise=n11", "--wait=300"]
  "n12":
    <<: *primex
    command: ["primex", "agent", "--name=n12", "--bind=0.0.0.0:5751", "--advertise=n12", "--wait=300"]
  "n13":
    <<: *primex
    command: ["primex", "agent", "--name=n13", "--bind=0.0.0.0:5751", "--advertise=n13", "--wait=300"]
  "n14":
    <<: *primex
    command: ["primex", "agent", "--name=n14", "--bind=0.0.0.0:5751", "--advertise=n14", "--wait=300"]
  "n15":
    <<: *primex
    command: ["primex", "agent", "--name=n15", "--bind=0.0.0.0:5751", "--advertise=n15", "--wait=300"]
  "n16":
    <<: *primex
    command: ["primex", "agent", "--name=n16", "--bind=0.0.0.0:5751", "--advertise=n16", "--wait=300"]
  "n17":
    <<: *primex
    command: ["primex", "agent", "--name=n17", "--bind=0.0.0.0:5751", "--advertise=n17", "--wait=300"]
  "n18":
    <<: *primex
    command: ["primex", "agent", "--name=n18", "--bind=0.0.0.0:5751", "--advertise=n18", "--wait=300"]
  "n19":
    <<: *primex
    command: ["primex", "agent", "--name=n19", "--bind=0.0.0.0:5751", "--advertise=n19", "--wait=300"]
  "n20":
    <<: *primex
    command: ["primex", "agent", "--name=n20", "--bind=0.0.0.0:5751", "--advertise=n20", "--wait=300"]
  "n21":
    <<: *primex
    command: ["primex", "agent", "--name=n21", "--bind=0.0.0.0:5751", "--advertise=n21", "--wait=300"]
  "n22":
    <<: *primex
    command: ["primex", "agent", "--name=n22", "--bind=0.0.0.0:5751", "--advertise=n22", "--wait=300"]
  "n23":
    <<: *primex
    command: ["primex", "agent", "--name=n23", "--bind=0.0.0.0:5751", "--advertise=n23", "--wait=300"]
  "n24":
    <<: *primex
    command: ["primex", "agent", "--name=n24", "--bind=0.0.0.0:5751", "--advertise=n24", "--wait=300"]
  "n25":
    <<: *primex
    command: ["primex", "agent", "--name=n25", "--bind=0.0.0.0:5751", "--advertise=n25", "--wait=300"]
  "n26":
    <<: *primex
    command: ["primex", "agent", "--name=n26", "--bind=0.0.0.0:5751", "--advertise=n26", "--wait=300"]
  "n27":
    <<: *primex
    command: ["primex", "agent", "--name=n27", "--bind=0.0.0.0:5751", "--advertise=n27", "--wait=300"]
  "n28":
    <<: *primex
    command: ["primex", "agent", "--name=n28", "--bind=0.0.0.0:5751", "--advertise=n28", "--wait=300"]
  "n29":
    <<: *primex
    command: ["primex", "agent", "--name=n29", "--bind=0.0.0.0:5751", "--advertise=n29", "--wait=300"]
  "n30":
    <<: *primex
    command: ["primex", "agent", "--name=n30", "--bind=0.0.0.0:5751", "--advertise=n30", "--wait=300"]
  "n31":
    <<: *primex
    command: ["primex", "agent", "--name=n31", "--bind=0.0.0.0:5751", "--advertise=n31", "--wait=300"]
  "n32":
    <<: *primex
    command: ["primex", "agent", "--name=n32", "--bind=0.0.0.0:5751", "--advertise=n32", "--wait=300"]
  "n33":
    <<: *primex
    command: ["primex", "agent", "--name=n33", "--bind=0.0.0.0:5751", "--advertise=n33", "--wait=300"]
  "n34":
    <<: *primex
    command: ["primex", "agent", "--name=n34", "--bind=0.0.0.0:5751", "--advertise=n34", "--wait=300"]
  "n35":
    <<: *primex
    command: ["primex", "agent", "--name=n35", "--bind=0.0.0.0:5751", "--advertise=n35", "--wait=300"]
  "n36":
    <<: *primex
    command: ["primex", "agent", "--name=n36", "--bind=0.0.0.0:5751", "--advertise=n36", "--wait=300"]
  "n37":
    <<: *primex
    command: ["primex", "agent", "--name=n37", "--bind=0.0.0.0:5751", "--advertise=n37", "--wait=300"]
  "n38":
    <<: *primex
    command: ["primex", "agent", "--name=n38", "--bind=0.0.0.0:5751", "--advertise=n38", "--wait=300"]
  "n39":
    <<: *primex
    command: ["primex", "agent", "--name=n39", "--bind=0.0.0.0:5751", "--advertise=n39", "--wait=300"]

volumes:
  keys: {}
  results: {}
