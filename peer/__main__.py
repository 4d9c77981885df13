from gossip_learning.peer.cli import main

main()
