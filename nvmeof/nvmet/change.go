package nvmet

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
)

// A change is a series of steps. After one has failed, the rest do nothing.
type change struct {
	reader
	t    *Target
	undo []func() error // for each step so far
}

// change runs steps, and undoes them if one fails.
func (t *Target) change(steps func(*change)) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := &change{reader: reader{sys: t.sys}, t: t}
	steps(c)
	if c.err == nil {
		if c.err = t.made.save(); c.err == nil {
			return nil
		}
	}
	for _, undo := range slices.Backward(c.undo) {
		if err := undo(); err != nil {
			c.err = fmt.Errorf("%w; undoing it failed too: %w", c.err, err)
		}
	}
	_ = t.made.save() // The first failure is the one to report.
	return c.err
}

// remove deletes something that we made. The kernel disables a namespace when
// its directory goes.
func (t *Target) remove(name string) error {
	if err := t.sys.remove(name); err != nil {
		return err
	}
	t.log.Debug("removed", "path", name)
	delete(t.made.inodes, name)
	for _, d := range hostDefaults {
		delete(t.made.digests, path.Join(name, d.attr))
	}
	return nil
}

// fail stops the change, unless err is nil.
func (c *change) fail(err error) {
	if c.err == nil {
		c.err = err
	}
}

func (c *change) failf(format string, args ...any) { c.fail(fmt.Errorf(format, args...)) }

// create runs a step that makes name.
func (c *change) create(name string, step func() error) {
	if c.err != nil {
		return
	}
	err := step()
	if err == nil {
		c.t.log.Debug("created", "path", name)
		c.undo = append(c.undo, func() error { return c.t.remove(name) })
		c.t.made.inodes[name], err = c.sys.inode(name)
	}
	if err != nil {
		c.fail(explain(err))
	}
}

func (c *change) mkdir(name string) {
	c.create(name, func() error { return c.sys.mkdir(name) })
}

// set writes an attribute of an object that this change created.
func (c *change) set(dir, attr, value string) {
	if c.err != nil {
		return
	}
	name := path.Join(dir, attr)
	switch err := c.sys.write(name, value); {
	case errors.Is(err, fs.ErrNotExist) && !c.t.exists(name):
		c.failf("nvmet: this kernel's target has no %s: %w", attr, errors.ErrUnsupported)
	case err != nil:
		c.fail(explain(fmt.Errorf("setting %q: %w", value, err)))
	default:
		c.t.log.Debug("set", "path", name, "value", value)
	}
}

func (c *change) owns(name string) bool {
	inode, err := c.sys.inode(name)
	made, ok := c.t.made.inodes[name]
	return err == nil && ok && inode == made
}

// need fails the change unless name exists.
func (c *change) need(name string) {
	if c.err != nil {
		return
	}
	if _, err := c.sys.inode(name); err != nil {
		c.fail(explain(err))
	}
}

// needOwn fails the change unless we made name.
func (c *change) needOwn(name string) {
	if c.need(name); c.err == nil && !c.owns(name) {
		c.failf("%w: %q", ErrNotOwned, name)
	}
}

// delete removes the names in order, provided that we made them all.
func (c *change) delete(names ...string) {
	for _, name := range names {
		c.needOwn(name)
	}
	for _, name := range names {
		if c.err != nil {
			return
		}
		if err := c.t.remove(name); err != nil {
			c.fail(explain(err))
		}
	}
}

// children returns the paths of everything in dir/group.
func (c *change) children(dir, group string) []string {
	names := c.list(dir, group)
	for i, name := range names {
		names[i] = path.Join(dir, group, name)
	}
	return names
}
