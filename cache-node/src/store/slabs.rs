//! The slab allocator: which class owns each page, and which of its chunks are free.

use serde::{Deserialize, Serialize};

use super::geometry::{CHUNK_SIZES, CHUNKS_PER_PAGE, CLASSES, PAGE, Ref};
use super::item::{Header, Kind};
use super::memory::Arena;

/// Ends a page's free list. No chunk starts this far into a page.
const NO_CHUNK: u16 = u16::MAX;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Page {
    /// `None` for a free page, and for one of the index's.
    class: Option<u8>,
    used: u16,
    /// Chunks from this one on have never been handed out, and hold no header.
    fresh: u16,
    /// The offset in the page of the first freed chunk.
    freed: u16,
    /// The neighbours in the class's ring.
    previous: u32,
    next: u32,
    /// The page's place in its class's `open`, if it is there.
    open_at: Option<u32>,
    /// The page is out of its ring and is being emptied.
    closed: bool,
    /// The page's place in its class's `members`.
    #[serde(skip)]
    member_at: u32,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Class {
    pub pages: usize,
    pub free_chunks: usize,
    /// The pages that have a free chunk.
    open: Vec<u32>,
    /// The eviction hand: a page in the ring, and a chunk in it.
    hand: (u32, u16),
    /// The pages in the ring, to draw from at random.
    #[serde(skip)]
    members: Vec<u32>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Slabs {
    /// The pages that have ever been used. The rest of the `capacity` is untouched.
    pages: Vec<Page>,
    capacity: usize,
    free: Vec<u32>,
    classes: Vec<Class>,
    /// Pages that are left unused, to pay for memory on the heap. Adopted items may be in them until room is needed.
    #[serde(skip)]
    pub withheld: usize,
}

impl Slabs {
    pub fn new(capacity: usize) -> Self {
        Self { pages: Vec::new(), capacity, free: Vec::new(), classes: vec![Class::default(); CLASSES], withheld: 0 }
    }

    /// Works out what the memory file does not keep.
    pub fn adopt(&mut self) {
        for (number, page) in self.pages.iter_mut().enumerate() {
            if let Some(class) = page.class {
                let members = &mut self.classes[usize::from(class)].members;
                page.member_at = members.len() as u32;
                members.push(number as u32);
            }
        }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn touched_pages(&self) -> usize {
        self.pages.len()
    }

    pub fn free_pages(&self) -> usize {
        (self.free.len() + self.capacity - self.pages.len()).saturating_sub(self.withheld)
    }

    pub fn class(&self, class: usize) -> &Class {
        &self.classes[class]
    }

    pub fn class_of_page(&self, page: usize) -> Option<usize> {
        self.pages.get(page)?.class.map(usize::from)
    }

    #[inline]
    pub fn class_of(&self, chunk: Ref) -> usize {
        self.class_of_page(chunk.page()).expect("a chunk lies in a slab")
    }

    /// The new pages that `class` needs before it can give `chunks` chunks.
    #[inline]
    pub fn pages_short(&self, class: usize, chunks: usize) -> usize {
        match chunks.saturating_sub(self.classes[class].free_chunks) {
            0 => 0,
            missing => missing.div_ceil(CHUNKS_PER_PAGE[class]),
        }
    }

    /// Takes a free page, of which there must be one.
    pub fn take_page(&mut self) -> usize {
        self.free.pop().map(|page| page as usize).unwrap_or_else(|| {
            assert!(self.pages.len() < self.capacity, "room is made before it is taken");
            self.pages.push(Page::default());
            self.pages.len() - 1
        })
    }

    pub fn return_page(&mut self, page: usize) {
        self.pages[page] = Page::default();
        self.free.push(page as u32);
    }

    /// Takes a chunk, and a free page for it if need be.
    #[inline]
    pub fn allocate(&mut self, arena: &Arena, class: usize) -> Ref {
        let number = match self.classes[class].open.last() {
            Some(page) => *page as usize,
            None => self.add_page(class),
        };
        let page = &mut self.pages[number];
        let within = if page.freed == NO_CHUNK {
            page.fresh += 1;
            usize::from(page.fresh - 1) * CHUNK_SIZES[class]
        } else {
            let within = usize::from(page.freed);
            page.freed = u16::from_le_bytes(*arena.array(number * PAGE + within));
            within
        };
        page.used += 1;
        self.classes[class].free_chunks -= 1;
        if usize::from(page.used) == CHUNKS_PER_PAGE[class] {
            page.open_at = None;
            self.classes[class].open.pop();
        }
        Ref::at(number * PAGE + within)
    }

    /// Frees a chunk, and its page with the last one.
    #[inline]
    pub fn release(&mut self, arena: &mut Arena, chunk: Ref) {
        let (number, class) = (chunk.page(), self.class_of(chunk));
        let page = &mut self.pages[number];
        Header::new(Kind::Free, page.freed.into(), 0, 0).write(arena, chunk);
        page.freed = (chunk.offset() % PAGE) as u16;
        page.used -= 1;
        if !page.closed {
            let class = &mut self.classes[class];
            class.free_chunks += 1;
            if page.open_at.is_none() {
                page.open_at = Some(class.open.len() as u32);
                class.open.push(number as u32);
            }
        }
        if page.used == 0 {
            self.close(number);
            self.return_page(number);
        }
    }

    /// The new page goes just behind the hand, so that its items get a whole turn.
    fn add_page(&mut self, class_number: usize) -> usize {
        let number = self.take_page() as u32;
        let class = &mut self.classes[class_number];
        if class.pages == 0 {
            class.hand = (number, 0);
            self.pages[number as usize].previous = number;
        }
        let next = class.hand.0;
        let previous = self.pages[next as usize].previous;
        let open_at = Some(class.open.len() as u32);
        let member_at = class.members.len() as u32;
        self.pages[number as usize] = Page {
            class: Some(class_number as u8),
            freed: NO_CHUNK,
            previous,
            next,
            open_at,
            member_at,
            ..Page::default()
        };
        class.members.push(number);
        self.pages[previous as usize].next = number;
        self.pages[next as usize].previous = number;
        class.open.push(number);
        class.pages += 1;
        class.free_chunks += CHUNKS_PER_PAGE[class_number];
        number as usize
    }

    /// Takes a page out of its class's use. It becomes free when its last chunk is released.
    pub fn close(&mut self, number: usize) {
        let page = self.pages[number];
        let Some(class_number) = page.class.filter(|_| !page.closed).map(usize::from) else { return };
        let class = &mut self.classes[class_number];
        if let Some(at) = page.open_at {
            class.open.swap_remove(at as usize);
            if let Some(moved) = class.open.get(at as usize) {
                self.pages[*moved as usize].open_at = Some(at);
            }
        }
        class.members.swap_remove(page.member_at as usize);
        if let Some(moved) = class.members.get(page.member_at as usize) {
            self.pages[*moved as usize].member_at = page.member_at;
        }
        if class.hand.0 as usize == number {
            class.hand = (page.next, 0);
        }
        class.pages -= 1;
        class.free_chunks -= CHUNKS_PER_PAGE[class_number] - usize::from(page.used);
        self.pages[page.previous as usize].next = page.next;
        self.pages[page.next as usize].previous = page.previous;
        self.pages[number].closed = true;
    }

    /// The chunks of a page that hold a header, free or not.
    pub fn chunks(&self, number: usize) -> impl Iterator<Item = Ref> + use<> {
        self.chunks_between(number, 0, PAGE)
    }

    /// Those that start in `from..to`, counted from the start of the page.
    pub fn chunks_between(&self, number: usize, from: usize, to: usize) -> impl Iterator<Item = Ref> + use<> {
        let size = self.class_of_page(number).map_or(PAGE, |class| CHUNK_SIZES[class]);
        let fresh = self.pages.get(number).map_or(0, |page| page.fresh.into());
        (from.div_ceil(size)..to.div_ceil(size).min(fresh)).map(move |chunk| Ref::at(number * PAGE + chunk * size))
    }

    /// The page under the hand of a class that has pages.
    pub fn hand_page(&self, class: usize) -> usize {
        self.classes[class].hand.0 as usize
    }

    /// A chunk of a class that has pages, chosen by the bits of `draw`. It holds a header, free or not.
    #[inline]
    pub fn any_chunk(&self, class: usize, draw: u64) -> Ref {
        let below = |bits: u32, count: usize| ((u64::from(bits) * count as u64) >> 32) as usize;
        let members = &self.classes[class].members;
        let page = members[below((draw >> 32) as u32, members.len())] as usize;
        Ref::at(page * PAGE + below(draw as u32, self.pages[page].fresh.into()) * CHUNK_SIZES[class])
    }

    /// The chunk that the hand will reach after `count` others, if that is within its page or the next.
    #[inline]
    pub fn chunk_ahead(&self, class: usize, count: u16) -> Option<Ref> {
        let (number, chunk) = self.classes[class].hand;
        let (page, chunk) = (&self.pages[number as usize], chunk + count);
        let (number, chunk) = chunk.checked_sub(page.fresh).map_or((number, chunk), |rest| (page.next, rest));
        (chunk < self.pages[number as usize].fresh)
            .then(|| Ref::at(number as usize * PAGE + usize::from(chunk) * CHUNK_SIZES[class]))
    }

    pub fn put_hand_past(&mut self, class: usize, chunk: Ref) {
        self.classes[class].hand = (chunk.page() as u32, (chunk.offset() % PAGE / CHUNK_SIZES[class] + 1) as u16);
    }

    /// The chunks that the hand of a class that has pages will reach, without end.
    #[cfg(test)]
    pub fn ahead_of_hand(&self, class: usize) -> impl Iterator<Item = Ref> {
        let mut hand = self.classes[class].hand;
        std::iter::repeat_with(move || step(&self.pages, &mut hand, class))
    }

    /// Moves the hand past one chunk, and returns that chunk.
    #[inline]
    pub fn advance_hand(&mut self, class: usize) -> Ref {
        step(&self.pages, &mut self.classes[class].hand, class)
    }
}

#[inline]
fn step(pages: &[Page], hand: &mut (u32, u16), class: usize) -> Ref {
    let page = &pages[hand.0 as usize];
    if hand.1 >= page.fresh {
        *hand = (page.next, 0);
    }
    hand.1 += 1;
    Ref::at(hand.0 as usize * PAGE + usize::from(hand.1 - 1) * CHUNK_SIZES[class])
}
