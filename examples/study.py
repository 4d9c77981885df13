"""Gossip against a server, as more datagrams are lost. Open loss/index.html afterwards."""

from sklearn.datasets import load_wine

from gossip_learning import testbed

wine = load_wine(return_X_y=True)

result = testbed.simulate(wine, cycles=30)
print("gossip:", result["curve"][-1]["error"], "central:", result["baseline_error"])

vary = {"drop": [0, 0.5], "baseline": [None, "fedavg"]}
for row in testbed.study(wine, vary=vary, seeds=2, cycles=30, out="loss")["table"]:
    print(f"drop {row['drop']}, baseline {row['baseline']}: {row['error']:.3f}")
