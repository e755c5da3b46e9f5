package txtrecord_test

import (
	"fmt"
	"log"

	"github.com/nvmfkit/nvmfkit/txtrecord"
)

func ExampleNew() {
	r, err := txtrecord.New(txtrecord.Pair("p", "tcp"), txtrecord.Flag("secure"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%q\n", r.Wire())
	// Output: "\x05p=tcp\x06secure"
}

func ExampleRecord_Lookup() {
	r, err := txtrecord.Parse("\x05P=tcp\x06p=roce\x06secure")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(r.Get("p")) // the first of a key wins, in any case
	secure, ok := r.Lookup("secure")
	fmt.Println(ok, secure.HasValue)
	// Output:
	// tcp
	// true false
}
