package zoning_test

import (
	"fmt"

	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

func ExampleDB_Validate() {
	var db zoning.DB
	db.Put(zoning.Group{ID: zoning.GroupID{Name: "shop"}, Zones: []zoning.Zone{{
		Name: "www", Aliases: []string{"web"}, Subsystems: []zoning.Member{{NQN: "nqn.2026-01.org.example:red"}},
	}}})
	fmt.Println(db.Validate())

	db.Aliases = []zoning.Alias{{Name: "web", Hosts: []zoning.Member{{NQN: "nqn.2026-01.org.example:h1"}}}}
	fmt.Println(db.Validate())
	// Output:
	// group "shop": invalid zone "www": there is no alias "web"
	// <nil>
}
