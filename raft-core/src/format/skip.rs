//! How a log says that a command is not to be applied.
//!
//! The command becomes number 0 of its session, confirming its own number. No client can send a 0,
//! and the session table of every release refuses it and then every copy of that number. So the
//! mark needs no new version. A command with no session is given one that does not exist.

use super::{Batch, Item};
use crate::{Index, RequestId, Result, SessionId};

impl RequestId {
    pub(crate) fn is_skip_mark(&self) -> bool {
        self.sequence() == 0
    }

    /// The request that this mark stands for, if the command was in a session.
    pub(crate) fn skipped(&self) -> Option<Self> {
        (self.confirmed() > 0).then(|| Self::new(self.session(), self.confirmed()))
    }
}

impl Batch {
    /// The same batch, with the command at `index` marked.
    pub fn skipping(&self, index: Index) -> Result<Self> {
        let convert = |(at, item)| match item {
            Item::Command(command) if at == index => {
                Item::SessionCommand(RequestId::new(SessionId::new(0), 0), self.share(command))
            }
            Item::SessionCommand(request, command) | Item::OrderedCommand(request, command)
                if at == index =>
            {
                let mark = RequestId::new(request.session(), 0).confirming(request.sequence());
                Item::SessionCommand(mark, self.share(command))
            }
            Item::Command(command) => Item::Command(self.share(command)),
            Item::SessionCommand(id, command) => Item::SessionCommand(id, self.share(command)),
            Item::OrderedCommand(id, command) => Item::OrderedCommand(id, self.share(command)),
            Item::Open(id, limits) => Item::Open(id, limits),
            Item::KeepAlive(id) => Item::KeepAlive(id),
            Item::Close(id) => Item::Close(id),
        };
        let items = self.items().map(|item| item.map(convert)).collect::<Result<Vec<_>>>()?;
        Ok(Self::of_items(self.first(), self.term(), self.stamp(), &items))
    }
}
